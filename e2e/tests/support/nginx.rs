//! A real nginx on a free loopback port, which is killed when it is dropped.

#![allow(dead_code, reason = "each test program uses a part of it")]

use std::{
    fs,
    net::{SocketAddr, TcpStream},
    path::{Path, PathBuf},
    process::{Child, Command},
};

use crate::redis_server::{free_port, wait_until};

pub struct Nginx {
    pub address: SocketAddr,
    /// Its relative paths start here.
    pub folder: PathBuf,
    process: Child,
}

impl Nginx {
    /// Passes every request on to `upstream`, an address or `unix:PATH`, from 127.0.0.1. `settings`
    /// are more lines for its one location.
    pub fn in_front_of(upstream: &str, settings: &str) -> Self {
        let server = format!(
            "location / {{
                 proxy_pass http://app;
                 proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
                 {settings}
             }}"
        );
        Self::start(&format!("upstream app {{ server {upstream}; }}"), &server)
    }

    /// With these lines in its `http` block, and in its one `server` block.
    pub fn start(http: &str, server: &str) -> Self {
        let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let folder =
            Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("nginx-{}", address.port()));
        let _ = fs::remove_dir_all(&folder);
        fs::create_dir_all(&folder).unwrap();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|module| format!("{module}_temp_path {module};"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
             http {{
                 access_log off; client_max_body_size 0; {temporary}
                 {http}
                 server {{ listen {address}; {server} }}
             }}"
        );
        fs::write(folder.join("nginx.conf"), config).unwrap();
        // Debian leaves /usr/sbin off an ordinary user's PATH.
        let start = |program| {
            Command::new(program)
                .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
                .arg(&folder)
                .spawn()
        };
        let process = start("nginx").or_else(|_| start("/usr/sbin/nginx"));
        let nginx = Self {
            address,
            folder,
            process: process.expect("this test needs nginx; scripts/test installs it"),
        };
        wait_until("nginx listens", || TcpStream::connect(address).is_ok());
        nginx
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
