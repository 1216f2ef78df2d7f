"""The tables and checks that pharmacologists expect of a population's fit."""
