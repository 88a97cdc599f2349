"""What arrived, compared with what was sent."""
