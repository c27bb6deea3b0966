"""The problem as stated and as one flat function; its merit function, sizes and residuals."""
