"""From samples to models. Import these names from `blocktoeplitz` itself."""
