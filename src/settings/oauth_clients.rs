//! The programs that may send a user to the sign-in page, and the addresses to which each gets them back.

use url::Url;

use super::values::is_loopback;

/// One entry of `--oauth-clients`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct OAuthClient {
    pub id: String,
    address: Url,
}

impl OAuthClient {
    /// Reads `ID=URL`. The word `none` gives `None`.
    pub fn parse(text: &str) -> Result<Option<Self>, String> {
        const EXPECTED: &str = "expected a client's id and its redirect address, such as \
                                viewer=https://viewer.example.com/signed-in; in an address, write a comma as %2C";
        let text = text.trim();
        if text == "none" || text.is_empty() {
            return Ok(None);
        }
        let Some((id, address)) = text.split_once('=') else { return Err(EXPECTED.into()) };
        let id = id.trim();
        let Ok(address) = Url::parse(address.trim()) else { return Err(EXPECTED.into()) };
        // `localhost:3000/back` parses too, with `localhost` as its scheme.
        if id.is_empty() || id.contains("://") || address.cannot_be_a_base() {
            return Err(EXPECTED.into());
        }
        if address.fragment().is_some() || address.as_str().contains('*') {
            return Err("expected a redirect address with no # part and no *; list each address in full".into());
        }
        Ok(Some(Self { id: id.into(), address }))
    }

    /// Whether this is the client's address. On loopback any port will do, since a desktop program takes one that is free.
    pub fn takes(&self, asked: &Url) -> bool {
        let mut asked = asked.clone();
        if is_loopback(self.address.as_str()) {
            _ = asked.set_port(self.address.port());
        }
        asked == self.address
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn takes(registered: &str, asked: &str) -> bool {
        OAuthClient::parse(registered).unwrap().unwrap().takes(&asked.parse().unwrap())
    }

    #[test]
    fn an_address_must_be_the_registered_one_but_for_a_port_on_loopback() {
        assert!(takes(" app = HTTPS://App.example.com/back?a=1 ", "https://app.example.com:443/back?a=1"));
        assert!(takes("app=http://127.0.0.1/back", "http://127.0.0.1:50123/back"));
        assert!(takes("app=com.example.app:/back", "com.example.app:/back"));
        for asked in [
            "https://app.example.com:8443/back",
            "http://app.example.com/back",
            "https://app.example.com/back/more",
            "https://app.example.com/back?next=1",
            "https://app.example.com/back#part",
            "https://ann@app.example.com/back",
            "https://app.example.com.invalid/back",
        ] {
            assert!(!takes("app=https://app.example.com/back", asked), "{asked}");
        }
    }

    #[test]
    fn a_mistyped_client_is_refused() {
        for text in ["app", "=https://a.example", "app=localhost:3000/back", "app=/back", "app=https://*.example/back"]
        {
            assert!(OAuthClient::parse(text).is_err(), "{text}");
        }
        assert!(OAuthClient::parse("https://a.example/back?to=https://b.example").is_err());
        assert_eq!(OAuthClient::parse("none"), Ok(None));
    }
}
