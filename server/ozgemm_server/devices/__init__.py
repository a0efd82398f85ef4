"""The hardware, behind one interface of whole-tile steps."""
