"""The public entry points: each checks its input, then wires a method to the driver."""
