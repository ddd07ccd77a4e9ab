"""Maximisation where no closed form exists, and derivatives of a maximum."""
