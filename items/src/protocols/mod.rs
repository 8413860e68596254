//! The protocols that the item server speaks. Each is a thin translation to and from the model.

mod aml;
mod api_keys;
mod credentials;
mod oauth;
mod odata;
mod own_url;
mod redirect;
mod reply;
mod routes;
mod vault_calls;

pub use self::api_keys::API_KEYS_PATH;
pub use self::redirect::VaultProbe;
