let niivueModule;

async function loadNiivue(address) {
  const source = await unpack(await hippo.request("niivue", address));
  return import(URL.createObjectURL(new Blob([source], {type: "text/javascript"})));
}

function choice(title, layers, change, none) {
  const select = hippo.element("select", {onchange: change, name: title.toLowerCase()});
  let parent = select;
  if (none) select.append(new Option(none, -1));
  layers.forEach((layer, place) => {
    if (layer.stage && layer.stage !== parent.label) {
      select.append(parent = hippo.element("optgroup", {label: layer.stage}));
    }
    parent.append(new Option(layer.title, place));
  });
  return [select, hippo.element("label", {hidden: !layers.length}, `${title} `, select)];
}

function slider(title, value, oninput) {
  const input = hippo.element("input", {type: "range", min: 0, max: 1, step: 0.05, value, oninput, title});
  input.style.width = "5.5em";
  input.setAttribute("aria-label", title);
  return input;
}

function swatch(background, className = "") {
  const made = hippo.element("span", {className: `swatch ${className}`});
  made.style.background = background;
  return made;
}

const rounded = value => Number(value.toPrecision(3));

// The first colour is transparent.
function colourTable(colours, places) {
  const [R, G, B] = [0, 1, 2].map(channel => colours.map(colour => channels(colour)[channel]));
  return {R, G, B, A: colours.map((_, i) => i ? 255 : 0), I: places};
}

class Viewer {
  constructor(nv, scene) {
    Object.assign(this, {nv, scene, added: {labels: [], map: []}, queue: Promise.resolve()});
    const update = part => () => this.later(part);
    const opacity = () => this.setOpacities();
    let labels, maps, surfaces, views;
    [this.labels, labels] = choice("Labels", scene.labels, update(this.showLayers), "none");
    [this.map, maps] = choice("Map", scene.maps, update(this.showLayers), "none");
    [this.surface, surfaces] = choice("Surface", scene.surfaces, update(this.showSurface));
    const titles = ["All four", "Coronal", "Sagittal", "Axial", "3D"];
    [this.view, views] = choice("View", titles.map(title => ({title})), update(this.showView));
    this.labels.value = 0;
    this.opacities = {labels: slider("Opacity of the labels", 0.4, opacity), map: slider("Opacity of the map", 1, opacity)};
    this.opacities.map.hidden = !scene.maps.length;
    const sides = Object.keys(scene.centres).map(hemi => hippo.element(
      "button", {onclick: () => this.goTo(hemi)}, {L: "Left", R: "Right"}[hemi]));
    this.controls = hippo.element(
      "div", {className: "controls"}, views, labels, this.opacities.labels, maps, this.opacities.map, surfaces, ...sides);
    this.legend = hippo.element("div", {className: "controls legend"});
    this.readout = hippo.element("p", {className: "muted readout"});
    nv.onLocationChange = place => this.tell(place);
  }

  // Loading takes turns, so that two quick choices cannot mix their layers.
  later(part) {
    this.controls.setAttribute("aria-busy", true);
    const turn = this.queue = this.queue.then(() => part.call(this)).then(() => {
      if (turn === this.queue) this.controls.setAttribute("aria-busy", false);
    });
    return turn;
  }

  async add(volume, isLabels, style) {
    const {nv} = this, Volume = nv.volumes[0]?.constructor;
    const file = niftiFile(volume, isLabels);
    if (Volume) nv.addVolume(style(await Volume.new(file, "layer.nii")));
    else style(await nv.loadFromArrayBuffer(file, "reference.nii").then(() => nv.volumes[0]));
    return nv.volumes.at(-1);
  }

  // Layers are drawn on the reference's voxels, so a finer one needs finer voxels there. So
  // do the edges of labels over a map.
  async showReference(layers) {
    const finest = Math.min(...layers.flatMap(layer => layer.volumes).flatMap(voxelSizes)) / layers.length;
    const axes = [0, 1, 2].filter(axis => finest < 0.7 * voxelSizes(this.scene.reference)[axis]);
    const kept = String(axes) === this.refinedAxes ? 1 : 0;
    for (const volume of this.nv.volumes.slice(kept).reverse()) this.nv.removeVolume(volume);
    if (kept) return;
    this.refinedAxes = String(axes);
    const volume = axes.reduce(refined, await readVolume(this.scene.reference));
    await this.add(volume, false, made => Object.assign(made, {cal_min: 1, cal_max: this.scene.reference.levels}));
  }

  async showLayers() {
    const {nv, scene} = this, labels = scene.labels[this.labels.value], map = scene.maps[this.map.value];
    await this.showReference([labels, map].filter(Boolean));
    this.added = {labels: [], map: []};
    if (map) {
      const first = Math.floor(255 / map.levels), last = map.colours.length - 1;
      const places = map.colours.map((_, i) => Math.round(first + (255 - first) * i / last));
      nv.addColormap(map.title, colourTable([map.colours[0], ...map.colours], [0, ...places]));
    }
    for (const volume of map?.volumes ?? []) {
      this.added.map.push(await this.add(await readVolume(volume), false, made => Object.assign(
        made, {colormap: map.title, cal_min: 0, cal_max: map.levels})));
    }
    for (const volume of labels?.volumes ?? []) {
      const table = colourTable(["#000000", ...labels.colours], [0, ...labels.names.map((_, i) => i + 1)]);
      this.added.labels.push(await this.add(await readVolume(volume), true, made => {
        made.setColormapLabel({...table, labels: ["", ...labels.names]});
        return made;
      }));
    }
    this.legend.replaceChildren(
      ...(labels?.names ?? []).map((name, i) => hippo.element("span", {}, swatch(labels.colours[i]), name)),
      ...(map ? [hippo.element(
        "span", {}, `${map.title}: ${rounded(map.range[0])}`, swatch(`linear-gradient(90deg, ${map.colours})`, "ramp"),
        `${rounded(map.range[1])} ${map.unit}`)] : []));
    this.setOpacities();
    nv.createOnLocationChange();
  }

  setOpacities() {
    for (const [kind, volumes] of Object.entries(this.added)) {
      for (const volume of volumes) volume.opacity = Number(this.opacities[kind].value);
    }
    // Over a map, filled labels would falsify its colours, so only their edges show.
    this.nv.opts.atlasOutline = this.added.map.length ? Number(this.opacities.labels.value) : 0;
    if (this.added.map.length) for (const volume of this.added.labels) volume.opacity = 0.001;
    this.nv.updateGLVolume();
  }

  async showSurface() {
    for (const mesh of [...this.nv.meshes]) this.nv.removeMesh(mesh);
    for (const mesh of this.scene.surfaces[this.surface.value]?.meshes ?? []) {
      await this.nv.loadFromArrayBuffer(await meshFile(mesh), "surface.mz3");
    }
  }

  showView() {
    const {nv} = this;
    const kinds = [nv.sliceTypeMultiplanar, nv.sliceTypeCoronal, nv.sliceTypeSagittal, nv.sliceTypeAxial, nv.sliceTypeRender];
    nv.setSliceType(kinds[this.view.value]);
  }

  goTo(hemi) {
    this.nv.scene.crosshairPos = this.nv.mm2frac(this.scene.centres[hemi]);
    this.nv.createOnLocationChange();
    this.nv.drawScene();
  }

  tell({mm}) {
    const level = volumes => Math.max(0, ...volumes.map(volume => {
      const at = [...volume.mm2vox(mm)];
      return at.every((i, axis) => i >= 0 && i < volume.dimsRAS[axis + 1]) ? volume.getValue(...at) : 0;
    }));
    const labels = this.scene.labels[this.labels.value], map = this.scene.maps[this.map.value];
    const parts = [`${[...mm].slice(0, 3).map(value => value.toFixed(1)).join(", ")} mm`];
    parts.push(labels?.names[level(this.added.labels) - 1]);
    const own = level(this.added.map);
    if (map && own) {
      const value = map.range[0] + (map.range[1] - map.range[0]) * (own - 1) / (map.levels - 1);
      const how = own === 1 ? "at most" : own === map.levels ? "at least" : "about";
      parts.push(`${map.title} ${how} ${rounded(value)} ${map.unit}`);
    }
    this.readout.textContent = parts.filter(Boolean).join(" · ");
  }
}

async function openViewer(place) {
  if (!document.createElement("canvas").getContext("webgl2")) {
    throw new Error("This browser has no WebGL 2, which the viewer needs.");
  }
  niivueModule ??= loadNiivue(place.dataset.library);
  const [{Niivue}, scene] = await Promise.all([niivueModule, hippo.request(place.dataset.visit, place.dataset.content)]);
  const nv = new Niivue({
    backColor: [0, 0, 0, 1], crosshairColor: [1, 1, 1, 0.6], crosshairWidth: 0.5, crosshairGap: 6,
    multiplanarShowRender: 1, multiplanarLayout: 2, meshThicknessOn2D: 0, isSliceMM: true,
    dragAndDropEnabled: false, loadingText: "", logLevel: "error", fontMinPx: 11, fontSizeScaling: 0,
  });
  const viewer = place.viewer = new Viewer(nv, scene), canvas = hippo.element("canvas");
  // The reference, drawn as a solid block, would hide the surface within it.
  if (scene.surfaces.length) nv.drawImage3D = () => {};
  place.append(
    viewer.controls, hippo.element("div", {className: "stage"}, canvas), viewer.legend, viewer.readout,
    hippo.element("p", {className: "muted"}, "Click to move the crosshair, scroll to change the slice, and drag the model to rotate it. Left is on the left."));
  await nv.attachToCanvas(canvas);
  nv.setRenderAzimuthElevation(0, 65);
  await viewer.later(viewer.showLayers);
  await viewer.later(viewer.showSurface);
  viewer.goTo(Object.keys(scene.centres)[0]);
}
