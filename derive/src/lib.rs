//! The `Plain` derive.
