"""What every layer needs of the host: errors, folders and programs. No model imports it."""
