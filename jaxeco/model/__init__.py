"""Where the pickles of release d840901 look for the classes of a model. See `jaxeco.system`."""
