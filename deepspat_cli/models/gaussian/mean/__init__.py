"""The mean, as a list of terms. Each is a basis, and may have a penalty."""
