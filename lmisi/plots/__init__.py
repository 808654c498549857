"""Pictures of designs. matplotlib is loaded only when something is drawn."""
