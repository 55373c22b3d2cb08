"""What every layer leans on: compiled kernels and safe writing."""
