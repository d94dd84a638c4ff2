"""What a fit offers: prediction, validation, intervals, summary, figures and storage."""
