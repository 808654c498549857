"""Plants, systems and the statement of a design problem."""
