"""What the machine offers: its memory, its devices, and what a fork has left usable."""
