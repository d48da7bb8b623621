"""The driver, which alone chooses methods and switches between them. Start reading at `solve`."""
