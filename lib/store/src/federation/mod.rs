//! What a store needs in order to be one of several. It knows nothing of networks, and a lone store
//! has none of these records.

pub mod doubt;
pub mod freeze;
pub mod portal;
