//! The table of routes, and the rules by which a method and a path are looked up in it.
//!
//! A new route needs a line in [`ENDPOINTS`], an arm in the router's `dispatch`, and an entry in `openapi.json`.

use std::borrow::Cow;

use chunkvault_base::VAULT_SERVER_PATH;
use chunkvault_wire::text::strip_prefix_any_case;
use http::Method;

use super::handlers::adapters::{aris, maximo};
use super::handlers::odata::Action;
use super::handlers::{admin, backup, oauth, page, tus};
use crate::settings::{Integrations, Protocol};
use crate::vault::STAGED_PATH;

/// What a request asks for, which decides its handler.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Begin,
    Transaction(Action),
    Download,
    Share,
    Soap,
    /// Anything under `/tus/`, if `--protocols` lists it. The protocol has a specification of its own.
    Tus,
    /// Anything of one of the other vendors' interfaces, if `--protocols` lists it.
    Maximo,
    Aris,
    Replica,
    Trash,
    Restore,
    Usage,
    Staged,
    Health,
    Ready,
    Metrics,
    OpenApi,
    Admin(admin::Route),
    /// Anything under one of [`ITEM_SERVER_ROOTS`].
    Items,
    /// A file of the web page.
    Page,
}

impl Route {
    /// Returns the route's name in logs and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Begin => "begin",
            Self::Transaction(Action::Upload) => "upload",
            Self::Transaction(Action::Commit) => "commit",
            Self::Transaction(Action::Rollback) => "rollback",
            Self::Transaction(Action::Progress) => "progress",
            Self::Download => "download",
            Self::Share => "share",
            Self::Soap => "soap",
            Self::Tus => "tus",
            Self::Maximo => "maximo",
            Self::Aris => "aris",
            Self::Replica => "replica",
            Self::Trash | Self::Restore => "trash",
            Self::Staged => "staged",
            Self::Usage => "usage",
            Self::Health | Self::Ready | Self::Metrics | Self::OpenApi => "operations",
            Self::Admin(_) => "admin",
            Self::Items => "items",
            Self::Page => "page",
        }
    }

    /// Returns whether a download token can stand in for credentials.
    pub fn takes_download_token(self) -> bool {
        matches!(self, Self::Download | Self::Replica)
    }
}

/// One method on one path.
struct Endpoint {
    method: Method,
    path: &'static str,
    route: Route,
}

const fn endpoint(method: Method, path: &'static str, route: Route) -> Endpoint {
    Endpoint { method, path, route }
}

const fn backup_route(route: backup::Route) -> Route {
    Route::Admin(admin::Route::Backup(route))
}

/// The vault's own routes.
static ENDPOINTS: &[Endpoint] = &[
    endpoint(Method::POST, "/vault/odata/vault.BeginTransaction", Route::Begin),
    endpoint(Method::POST, "/vault/odata/vault.UploadFile", Route::Transaction(Action::Upload)),
    endpoint(Method::POST, "/vault/odata/vault.CommitTransaction", Route::Transaction(Action::Commit)),
    endpoint(Method::POST, "/vault/odata/vault.RollbackTransaction", Route::Transaction(Action::Rollback)),
    endpoint(Method::GET, "/vault/odata/vault.GetTransaction", Route::Transaction(Action::Progress)),
    endpoint(Method::GET, VAULT_SERVER_PATH, Route::Download),
    endpoint(Method::HEAD, VAULT_SERVER_PATH, Route::Download),
    endpoint(Method::POST, VAULT_SERVER_PATH, Route::Soap),
    endpoint(Method::GET, "/vault/share", Route::Share),
    endpoint(Method::POST, "/vault/replica", Route::Replica),
    endpoint(Method::GET, "/vault/trash", Route::Trash),
    endpoint(Method::POST, "/vault/restore", Route::Restore),
    endpoint(Method::GET, "/vault/usage", Route::Usage),
    endpoint(Method::GET, STAGED_PATH, Route::Staged),
    endpoint(Method::GET, "/healthz", Route::Health),
    endpoint(Method::GET, "/readyz", Route::Ready),
    endpoint(Method::GET, "/metrics", Route::Metrics),
    endpoint(Method::GET, "/openapi.json", Route::OpenApi),
    endpoint(Method::GET, "/admin/status", Route::Admin(admin::Route::Status)),
    endpoint(Method::GET, "/admin/activity", Route::Admin(admin::Route::Activity)),
    endpoint(Method::POST, "/admin/check", Route::Admin(admin::Route::Check)),
    endpoint(Method::GET, "/admin/trash", Route::Admin(admin::Route::Trash)),
    endpoint(Method::POST, "/admin/trash/empty", Route::Admin(admin::Route::EmptyTrash)),
    endpoint(Method::POST, "/admin/restore", Route::Admin(admin::Route::Restore)),
    endpoint(Method::POST, "/admin/replicate", Route::Admin(admin::Route::Replicate)),
    endpoint(Method::GET, "/admin/usage", Route::Admin(admin::Route::Usage)),
    endpoint(Method::GET, "/admin/transactions", Route::Admin(admin::Route::Transactions)),
    endpoint(Method::POST, "/admin/transactions/abort", Route::Admin(admin::Route::Abort)),
    endpoint(Method::GET, "/admin/backup", backup_route(backup::Route::Source)),
    endpoint(Method::GET, "/admin/backup/items", backup_route(backup::Route::Items)),
    endpoint(Method::GET, "/admin/backup/records", backup_route(backup::Route::Records)),
    endpoint(Method::GET, "/admin/backup/file", backup_route(backup::Route::File)),
    endpoint(Method::GET, "/admin/backup/blob", backup_route(backup::Route::Blob)),
];

/// The paths that belong to the item server, which has a table of its own.
const ITEM_SERVER_ROOTS: [&str; 3] = ["/Server/", "/OAuthServer/", oauth::STOCK_CALLBACK_PATH];

impl Endpoint {
    /// Case and a closing slash do not matter, and the OData routes are also found without `/vault` in front.
    fn has_path(&self, path: &str) -> bool {
        let path = path.trim_end_matches('/');
        if self.path.eq_ignore_ascii_case(path) {
            return true;
        }
        match self.path.strip_prefix("/vault") {
            Some(short_path) => short_path.starts_with("/odata/") && short_path.eq_ignore_ascii_case(path),
            None => false,
        }
    }
}

/// The result of looking a request up.
pub enum Lookup<'a> {
    Found {
        route: Route,
        /// The request's path, without any alias in front.
        path: &'a str,
    },
    /// The path exists, but only for the methods in `allowed`, which has the form of an `Allow` header.
    WrongMethod {
        allowed: String,
    },
    NotFound,
}

impl Lookup<'_> {
    /// Returns the route, if one was found.
    pub fn route(&self) -> Option<Route> {
        match self {
            Self::Found { route, .. } => Some(*route),
            Self::WrongMethod { .. } | Self::NotFound => None,
        }
    }
}

/// Returns a path in which each run of slashes has become one. Clients double them when they join a base and a path.
pub fn with_single_slashes(path: &str) -> Cow<'_, str> {
    if !path.contains("//") {
        return path.into();
    }
    let mut single = String::with_capacity(path.len());
    for character in path.chars() {
        if character != '/' || !single.ends_with('/') {
            single.push(character);
        }
    }
    single.into()
}

/// Looks a request up. Its path may start with one alias segment, such as `/InnovatorServer`, as it would under IIS.
pub fn find<'a>(method: &Method, path: &'a str, integrations: &Integrations) -> Lookup<'a> {
    let spellings = || [Some(path), without_first_segment(path)].into_iter().flatten();
    let mut lookups = spellings().map(|path| find_exact(method, path, integrations));
    let found = lookups.find(|lookup| !matches!(lookup, Lookup::NotFound));
    // The adapters come last, so that an alias such as `/maximo` keeps its routes.
    found.or_else(|| spellings().find_map(|path| find_adapter(path, integrations))).unwrap_or(Lookup::NotFound)
}

fn find_adapter<'a>(path: &'a str, integrations: &Integrations) -> Option<Lookup<'a>> {
    if integrations.serves(Protocol::Maximo) && maximo::has(path) {
        return Some(Lookup::Found { route: Route::Maximo, path });
    }
    (integrations.serves(Protocol::Aris) && aris::has(path)).then_some(Lookup::Found { route: Route::Aris, path })
}

fn without_first_segment(path: &str) -> Option<&str> {
    let after_first_slash = path.get(1..)?;
    let next_slash = after_first_slash.find('/')?;
    Some(&after_first_slash[next_slash..])
}

fn find_exact<'a>(method: &Method, path: &'a str, integrations: &Integrations) -> Lookup<'a> {
    if integrations.serves(Protocol::Tus) && tus::upload_in(path).is_some() {
        return Lookup::Found { route: Route::Tus, path };
    }

    let mut other_methods = Vec::new();
    for endpoint in ENDPOINTS.iter().filter(|endpoint| endpoint.has_path(path)) {
        if serves(&endpoint.method, method) {
            return Lookup::Found { route: endpoint.route, path };
        }
        other_methods.push(endpoint.method.as_str());
    }
    if !other_methods.is_empty() {
        return Lookup::WrongMethod { allowed: other_methods.join(", ") };
    }

    if ITEM_SERVER_ROOTS.iter().any(|root| strip_prefix_any_case(path, root).is_some()) {
        return Lookup::Found { route: Route::Items, path };
    }
    if serves(&Method::GET, method) && page::has(path) {
        return Lookup::Found { route: Route::Page, path };
    }
    Lookup::NotFound
}

/// Whatever answers GET answers HEAD too.
fn serves(offered: &Method, requested: &Method) -> bool {
    offered == requested || (offered == Method::GET && requested == Method::HEAD)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::server::handlers::operations::OPENAPI;

    #[test]
    fn the_openapi_description_has_exactly_the_routes_of_the_router() {
        let description: serde_json::Value = serde_json::from_str(OPENAPI).unwrap();
        let mut described = BTreeSet::new();
        for (path, methods) in description["paths"].as_object().unwrap() {
            for method in methods.as_object().unwrap().keys() {
                described.insert(format!("{} {path}", method.to_uppercase()));
            }
        }

        let routed = ENDPOINTS.iter().map(|endpoint| format!("{} {}", endpoint.method, endpoint.path)).collect();
        assert_eq!(described, routed);
    }
}
