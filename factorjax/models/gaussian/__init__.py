"""The free and spatial families of the Gaussian laws."""
