//! Which proxy a request goes through. `ureq`'s own reading of the variables ignores the scheme, subdomains and
//! networks, and so would send a local collector's records to the company's proxy.

use std::io;
use std::net::IpAddr;

use ureq::Proxy;

use super::url::{Url, bare_host};

/// Only `https` is proxied, by the variables as curl reads them. `variable` looks one up.
pub fn choose(url: &Url, variable: impl Fn(&str) -> Option<String>) -> io::Result<Option<Proxy>> {
    let first = |names: &[&'static str]| {
        names.iter().find_map(|&name| Some((name, variable(name).filter(|value| !value.is_empty())?)))
    };
    let host = bare_host(&url.uri).trim_end_matches('.').to_ascii_lowercase();
    let exempt = first(&["no_proxy", "NO_PROXY"])
        .is_some_and(|(_, list)| list.to_ascii_lowercase().split([',', ' ']).any(|entry| covers(entry, &host)));
    if exempt || url.uri.scheme_str() != Some("https") {
        return Ok(None);
    }
    let parse = |(name, address): (&str, String)| {
        Proxy::new(&address).map_err(|_| io::Error::other(format!("{name} must look like http://HOST:PORT")))
    };
    first(&["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"]).map(parse).transpose()
}

/// An entry is `*`, a domain with all below it, an address, or a network such as `10.0.0.0/8`.
fn covers(entry: &str, host: &str) -> bool {
    let below = |domain: &str| host.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'));
    entry == "*"
        || host.parse().map_or_else(|_| below(entry.trim_matches('.')), |address| is_in(entry, address) == Some(true))
}

fn is_in(network: &str, address: IpAddr) -> Option<bool> {
    let (first, prefix) = network.split_once('/').map_or((network, None), |(first, bits)| (first, Some(bits)));
    let (shared, all) = match (first.trim_matches(['[', ']']).parse().ok()?, address) {
        (IpAddr::V4(first), IpAddr::V4(address)) => ((first.to_bits() ^ address.to_bits()).leading_zeros(), 32),
        (IpAddr::V6(first), IpAddr::V6(address)) => ((first.to_bits() ^ address.to_bits()).leading_zeros(), 128),
        _ => return None,
    };
    Some(shared >= prefix.map_or(Some(all), |bits| bits.parse().ok())?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proxy(url: &str, variables: &[(&str, &str)]) -> Option<String> {
        let variable = |wanted: &str| variables.iter().find(|(name, _)| *name == wanted).map(|&(_, v)| v.to_owned());
        choose(&Url::parse(url).unwrap(), variable).unwrap().map(|proxy| proxy.host().to_owned())
    }

    #[test]
    fn only_https_is_proxied_and_by_its_own_variable_first() {
        let all = [("http_proxy", "plain:1"), ("ALL_PROXY", "socks5://any:1"), ("HTTPS_PROXY", "secure:1")];
        assert_eq!(proxy("http://a", &all), None);
        assert_eq!(proxy("https://a", &all).unwrap(), "secure");
        assert_eq!(proxy("https://a", &all[..2]).unwrap(), "any");
        assert_eq!(proxy("https://a", &all[..1]), None);
    }

    #[test]
    fn no_proxy_covers_domains_and_networks() {
        let variables = [("https_proxy", "p:1"), ("no_proxy", "Corp.test, .svc,,10.0.0.0/8,::1,fd00::/8,192.0.2.1")];
        let direct = |host: &str| proxy(&format!("https://{host}:1/"), &variables).is_none();
        for host in ["corp.test", "a.CORP.test.", "a.b.svc", "10.9.8.7", "[::1]", "[fd12::3]", "192.0.2.1"] {
            assert!(direct(host), "{host}");
        }
        for host in ["mycorp.test", "svc.test", "11.0.0.1", "[::2]", "192.0.2.10"] {
            assert!(!direct(host), "{host}");
        }
        assert_eq!(proxy("https://a", &[("https_proxy", "p:1"), ("NO_PROXY", "*")]), None);
    }
}
