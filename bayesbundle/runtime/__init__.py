"""What every floor needs: errors, threads, jobs, checkpoints, clusters and files."""
