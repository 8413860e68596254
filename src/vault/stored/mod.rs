//! What is known about the files that this vault holds. Nothing here touches a transaction, and nothing removes bytes.

mod damage;
mod evidence;
mod in_place;
mod shards;
mod trash;

pub use damage::DamagedFiles;
pub use evidence::{Evidence, Match};
pub use in_place::InPlaceFiles;
pub use shards::all_shards;
pub use trash::{Reason, Trash};
