"""Methods that run the model themselves, over a window of cycles."""
