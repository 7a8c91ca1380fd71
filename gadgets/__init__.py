"""The stages of the chain: MRD messages in, MRD messages out."""
