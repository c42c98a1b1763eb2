"""`EIReservoirLayer`, the fixed reservoir that every other module is built on."""
