//! Addresses, with their credentials kept apart.

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use ureq::http::Uri;

const MALFORMED: &str = "the address must look like http[s]://[USER:PASSWORD@]HOST[:PORT]/PATH, with an IPv6 host \
                         in brackets and any / ? # in the password percent-encoded";

pub struct Url {
    /// Without the user name and password.
    pub uri: Uri,
    /// Those two, as the value of a header.
    pub authorization: Option<String>,
}

impl Url {
    /// The error does not quote the text, which may hold a password.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let (scheme, rest) = text.split_once("://").ok_or(MALFORMED)?;
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let (login, server) = authority.rsplit_once('@').unwrap_or(("", authority));
        let uri: Uri = format!("{scheme}://{server}{path}").parse().map_err(|_| MALFORMED)?;
        let host = uri.host().filter(|host| !host.is_empty()).ok_or(MALFORMED)?;
        // `Uri` takes a port that it cannot read for no port.
        let port_is_sound = uri.port_u16().is_some() || server.trim_end_matches(':') == host;
        if !port_is_sound || !matches!(uri.scheme_str(), Some("http" | "https")) {
            return Err(MALFORMED);
        }
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let pair: Vec<u8> = percent_decode_str(user).chain(*b":").chain(percent_decode_str(password)).collect();
        let authorization = (!login.is_empty()).then(|| format!("Basic {}", BASE64_STANDARD.encode(pair)));
        Ok(Self { uri, authorization })
    }

    pub fn origin(&self) -> String {
        let server = self.uri.authority().map_or("", |authority| authority.as_str());
        format!("{}://{server}", self.uri.scheme_str().unwrap_or_default())
    }
}

/// The host, without the brackets of an IPv6 address.
pub fn bare_host(uri: &Uri) -> &str {
    uri.host().unwrap_or_default().trim_matches(['[', ']'])
}

#[cfg(test)]
mod tests {
    use heapwarden_fuzz::{fuzz, mutate};

    use super::*;

    #[test]
    fn an_address_that_is_accepted_has_a_host_and_shows_no_login() {
        let mut accepted = 0;
        fuzz(50_000, |random| {
            let text = mutate(random, b"https://user:p%40ss@[::1]:4318/v1?a#b", &["@", ":", "/", "[", "]", "%", "é"]);
            let Ok(url) = Url::parse(&String::from_utf8_lossy(&text)) else { return };
            assert!(url.uri.host().is_some() && !url.origin().contains('@'), "{}", url.uri);
            assert_eq!(Url::parse(&url.uri.to_string()).map(|again| again.origin()), Ok(url.origin()));
            accepted += 1;
        });
        assert!(accepted > 1000, "{accepted}");
    }
}
