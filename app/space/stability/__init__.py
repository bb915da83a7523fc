"""What the bound takes from the operator: lambda, comparison functions and amplification."""
