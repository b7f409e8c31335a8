"""What every floor needs: checks of arguments, limits, messages, display and progress."""
