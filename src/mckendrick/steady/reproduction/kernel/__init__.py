"""R0 and the growth rate from the next-generation kernel, on a quadrature that is kept from one
value of the parameters to the next."""
