"""What only `torch-eirc forecast` needs: its report, its output files and its saved models."""
