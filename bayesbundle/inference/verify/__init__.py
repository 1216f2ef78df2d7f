"""The last stage of a fit: the measurements that the verdict's checks need, and the evidence."""
