"""What happens on one mesh? Assembly, solves, enrichment and refinement."""
