"""The last stage: whatever could still make the draws wrong, and the evidence."""
