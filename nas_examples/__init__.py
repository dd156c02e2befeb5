"""Real models and data for torch-cmawm, written against its public interface alone."""
