"""The kinds of controller that can be designed."""
