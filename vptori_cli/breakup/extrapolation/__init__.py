"""An estimate of ε_cr from the growing roughness of the computed tori."""
