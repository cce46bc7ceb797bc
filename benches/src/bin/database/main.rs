//! Loads an axum server in front of a real PostgreSQL: behind the adaptive limit, a hand-set one and
//! none. Arguments pick scenes, or the groups `flood` and `light`; with none it plays them all.

mod capacity;
mod figures;
mod postgres;
mod scene;
mod scenes;
mod server;

use std::{process::ExitCode, thread};

use tower_weir_benches::{client::Visit, table};

use crate::{
    postgres::Postgres,
    scene::Scene,
    scenes::{FLOODS, LIGHT, Named},
    server::{Limit, Server},
};

/// With no limit, a second of the largest flood is connected at once, and both ends are here.
const OPEN_FILES: u64 = 16_000;

fn main() -> ExitCode {
    let chosen: Vec<String> = std::env::args().skip(1).collect();
    let names = FLOODS.iter().chain(&LIGHT).map(|(name, _)| *name);
    let known: Vec<_> = names.chain(["flood", "light"]).collect();
    if let Some(unknown) = chosen.iter().find(|name| !known.contains(&name.as_str())) {
        eprintln!("unknown scene {unknown:?}; use {known:?}");
        return ExitCode::FAILURE;
    }
    if !rlimit::increase_nofile_limit(OPEN_FILES).is_ok_and(|limit| limit >= OPEN_FILES) {
        eprintln!(
            "this needs {OPEN_FILES} open files; raise the hard limit, which `ulimit -Hn` shows"
        );
        return ExitCode::FAILURE;
    }

    let postgres = Postgres::start();
    let capacity = capacity::measure(&postgres);
    let pick = |group: &str, scenes: &[Named]| -> Vec<Scene> {
        let is_chosen =
            |name| chosen.is_empty() || chosen.iter().any(|it| it == name || it == group);
        scenes.iter().filter(|(name, _)| is_chosen(*name)).map(|(_, make)| make(capacity)).collect()
    };
    println!("The capacity C is {capacity:.0} requests a second.\n");
    table::head_of_columns(&Limit::ALL.map(Limit::name));

    for scene in pick("flood", &FLOODS) {
        let visits = Limit::ALL.map(|limit| scene.play(&Server::start(&postgres, limit)));
        show(&scene, &visits, capacity);
    }
    let light = pick("light", &LIGHT);
    for (scene, visits) in light.iter().zip(play_at_once(&light, &postgres)) {
        show(scene, &visits, capacity);
    }
    ExitCode::SUCCESS
}

fn play_at_once(scenes: &[Scene], postgres: &Postgres) -> Vec<[Vec<Visit>; 3]> {
    // All are started first, since logging in takes processor time from a scene that has begun.
    let start = |_| Limit::ALL.map(|limit| Server::start(postgres, limit));
    let servers: Vec<_> = scenes.iter().map(start).collect();
    thread::scope(|scope| {
        let players: Vec<_> = (scenes.iter().zip(&servers))
            .map(|(scene, servers)| servers.each_ref().map(|it| scope.spawn(|| scene.play(it))))
            .collect();
        players.into_iter().map(|three| three.map(|it| it.join().expect("it was played"))).collect()
    })
}

fn show(scene: &Scene, visits: &[Vec<Visit>; 3], capacity: f64) {
    for row in &scene.rows {
        let figures = visits.each_ref().map(|visits| row.measure(visits, capacity));
        table::row_of_columns(&row.work, row.unit(), &figures, row.target);
    }
}
