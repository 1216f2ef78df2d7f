"""SBML and PEtab, translated to the model file's tables and a data table."""
