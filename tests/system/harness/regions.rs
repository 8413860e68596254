//! Regions as real processes, around one item server.

use super::*;

pub struct Region {
    pub server: Server,
    /// Other regions and the item server reach it through this.
    pub proxy: Proxy,
    pub id: String,
}

pub struct World {
    pub regions: Vec<Region>,
    pub items: Server,
    pub admin: Api,
}

const NAMES: [&str; 3] = ["boston", "munich", "shanghai"];

pub fn world(count: usize, flags: &[&str]) -> World {
    let items = Server::items_only();
    let add = |name: &&str| {
        let id = new_id();
        Output::of(
            items
                .command(&["region", "add", name, "http://127.0.0.1:1", "--id", &id])
                .env("CHUNKVAULT_NEW_PASSWORD", SERVICE_PASSWORD),
        )
        .ok();
        let mut server = Server::behind(&items.url, &[&["--vault-id", &id], flags].concat());
        server.flags[3] = format!("vault-{name}");
        server.restart();
        let proxy = Proxy::to(&server.url);
        items.run(&["region", "set-url", name, &proxy.url]).ok();
        Region { server, proxy, id }
    };
    World { regions: NAMES[..count].iter().map(add).collect(), admin: items.admin(), items }
}

impl World {
    pub fn at(&self, region: usize) -> Api {
        self.admin.at(&self.regions[region].server.url)
    }

    pub fn configure(&self, command: &str) -> String {
        self.items.run(&["region"].into_iter().chain(command.split(' ')).collect::<Vec<_>>()).ok().trim().into()
    }

    pub fn holders(&self, id: &str) -> Vec<usize> {
        let rows = self.admin.odata("GET", &format!("File('{id}')/Located?$select=related_id")).send().text();
        (0..self.regions.len()).filter(|index| rows.contains(&self.regions[*index].id)).collect()
    }

    #[track_caller]
    pub fn await_holders(&self, id: &str, expected: &[usize]) {
        eventually(&format!("the file is at {expected:?}"), || self.holders(id) == expected);
    }

    /// The region that `$value` sends the user to, and the link.
    pub fn redirect(&self, user: &Api, id: &str) -> (usize, String) {
        let link =
            user.odata("GET", &format!("File('{id}')/$value")).send().is(302).get("Location").unwrap().to_string();
        (self.regions.iter().position(|region| link.starts_with(&format!("{}/", region.proxy.url))).unwrap(), link)
    }

    pub fn await_clean(&self) {
        for region in &self.regions {
            eventually("the region's check is clean", || region.server.findings() == json!({}));
        }
    }
}
