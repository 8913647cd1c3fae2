"""Plants from differential or difference equations."""
