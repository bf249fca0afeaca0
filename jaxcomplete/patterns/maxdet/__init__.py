"""The completion of greatest determinant: in closed form, by sweeps, or by Newton's method."""
