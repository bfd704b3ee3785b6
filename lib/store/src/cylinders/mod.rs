//! TODO

pub(crate) mod map_builder;
pub(crate) mod maps;
pub(crate) mod pool;
