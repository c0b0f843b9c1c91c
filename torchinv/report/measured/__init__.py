"""What a fit has measured: its response functions, and the depths that its lines do not see."""
