"""From measurements to line integrals with weights: checks, repairs and corrections."""
