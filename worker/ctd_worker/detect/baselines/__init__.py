"""What each target usually receives: its rates, its sources and its regular clients."""
