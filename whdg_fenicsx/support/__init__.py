"""What every stage needs: errors, collective calls, logs, files and the check of DOLFINx."""
