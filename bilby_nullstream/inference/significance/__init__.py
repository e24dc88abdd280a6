"""ln B in trials that hold no binary: new noise, or the real data with the sky scrambled."""
