"""What a fit offers: inference, residuals, diagnostics, files and the report."""
