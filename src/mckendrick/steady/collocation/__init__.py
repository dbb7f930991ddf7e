"""The steady equations at Gauss points, and their linearisation."""
