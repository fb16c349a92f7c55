"""What each command does, from study to results."""
