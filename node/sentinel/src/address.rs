//! Where a node or a sentinel listens.

use std::net::IpAddr;

use slotwise_resp::number::parse_u64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    host: String,
    /// 0 for a sentinel whose address another has taken.
    pub port: u16,
    /// For a host name, where the last connection to it led.
    ip: Option<IpAddr>,
    is_name: bool,
}

impl Address {
    /// The host must be safe as a field of a hello message, an event and a config line.
    pub fn parse(host: &[u8], port: &[u8]) -> Option<Address> {
        let port = parse_u64(port)?.try_into().ok()?;
        let host = str::from_utf8(host).ok().filter(|host| is_host(host))?;
        let ip = host.parse().ok();
        Some(Address { host: host.to_owned(), port, ip, is_name: ip.is_none() })
    }

    pub fn host(&self) -> &str {
        &self.host
    }

    pub fn is_name(&self) -> bool {
        self.is_name
    }

    pub(crate) fn reached_at(&mut self, ip: IpAddr) {
        if self.is_name {
            self.ip = Some(ip);
        }
    }

    /// Two names are never compared by their IPs: a name that is cached may lead to what is by now another's.
    pub(crate) fn is(&self, other: &Address) -> bool {
        let same_host = match self.is_name && other.is_name {
            true => self.host.eq_ignore_ascii_case(&other.host),
            false => self.ip == other.ip,
        };
        same_host && self.port == other.port
    }

    /// A name stands for itself until it has led somewhere.
    pub(crate) fn announced_host(&self, announces_names: bool) -> String {
        self.ip.filter(|_| self.is_name && !announces_names).map_or_else(|| self.host.clone(), |ip| ip.to_string())
    }
}

pub(crate) fn is_host(text: &str) -> bool {
    (1..256).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:%".contains(&byte))
}

/// `host:port`, with an IPv6 address in brackets.
pub(crate) fn joined(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_matches_the_ip_that_it_led_to_but_not_another_name_that_led_there() {
        let [mut a, mut b, ip] = ["a", "b", "10.0.0.1"].map(|host| Address::parse(host.as_bytes(), b"1").unwrap());
        assert!(!a.is(&ip));
        a.reached_at([10, 0, 0, 1].into());
        b.reached_at([10, 0, 0, 1].into());
        assert!(a.is(&ip) && !a.is(&b));
    }
}
