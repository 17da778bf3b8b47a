//! Remote memory regions.
