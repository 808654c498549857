"""The closed loop of a plant and a controller."""
