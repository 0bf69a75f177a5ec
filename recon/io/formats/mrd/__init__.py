"""ISMRMRD and its successor MRD: in HDF5, as a stream, and in version 2."""
