"""From users' files and tables to the block grid."""
