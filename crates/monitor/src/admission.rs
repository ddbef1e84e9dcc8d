//! Lets a process into root's session after it has changed user and exec'd, if it shows the session's token.

use std::io::{self, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::thread;
use std::time::Duration;

use heapwarden_protocol::Door;
use rustix::net::sockopt::socket_peercred;
use rustix::process::geteuid;

use crate::shared::Shared;

/// Visitors are served one at a time, since a segment has one owner.
const PATIENCE: Duration = Duration::from_millis(500);

pub struct Doorkeeper {
    listener: UnixListener,
    shared: Shared,
}

impl Doorkeeper {
    /// None unless we are root: nobody else's programs can change user and keep `LD_PRELOAD`.
    pub fn new(shared: Shared) -> Option<Self> {
        let address = geteuid().is_root().then(|| SocketAddr::from_abstract_name(Door(shared.id).to_string()))?;
        Some(Self { listener: UnixListener::bind_addr(&address.ok()?).ok()?, shared })
    }

    /// In a thread, so that an exec never waits for debug information to be read. Every signal must be blocked.
    pub fn serve(&self) {
        let (Ok(listener), shared) = (self.listener.try_clone(), self.shared) else { return };
        let _ = thread::Builder::new().stack_size(64 << 10).spawn(move || {
            for visitor in listener.incoming() {
                match visitor {
                    Ok(visitor) => _ = admit(visitor, shared),
                    Err(_) => thread::sleep(PATIENCE),
                }
            }
        });
    }
}

fn admit(mut visitor: UnixStream, shared: Shared) -> io::Result<()> {
    let mut token = [0; 8];
    visitor.set_read_timeout(Some(PATIENCE))?;
    visitor.read_exact(&mut token)?;
    if u64::from_ne_bytes(token) == shared.id.token {
        shared.give_to(socket_peercred(&visitor)?.uid.as_raw())?;
        let _ = visitor
            .write_all(&[1])
            .and_then(|()| visitor.set_read_timeout(Some(4 * PATIENCE)))
            .and_then(|()| visitor.read(&mut [0]));
        shared.give_to(geteuid().as_raw())?;
    }
    Ok(())
}
