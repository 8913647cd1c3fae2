"""From bounds to tightened constraints: tube gain, margins, terminal ingredients."""
