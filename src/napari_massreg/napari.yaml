name: napari-massreg
display_name: MassReg
categories: [Image Processing, Transformations]
contributions:
  commands:
    - id: napari-massreg.register
      title: Mass-preserving registration
      python_name: napari_massreg.viewer.widgets.registration:RegistrationWidget
    - id: napari-massreg.inspect
      title: Inspect deformation
      python_name: napari_massreg.viewer.widgets.inspection:InspectionWidget
    - id: napari-massreg.read
      title: Open an image with its geometry, or a deformation
      python_name: napari_massreg.viewer.reader:get_reader
    - id: napari-massreg.write
      title: Save a deformation
      python_name: napari_massreg.viewer.writer:write_deformation
    - id: napari-massreg.write_images
      title: Save images with their geometry
      python_name: napari_massreg.viewer.writer:write_images
    - id: napari-massreg.grey_matter
      title: Open the grey-matter sample
      python_name: napari_massreg.viewer.sample_data:grey_matter
    - id: napari-massreg.paper_example
      title: Open the paper's Example 1
      python_name: napari_massreg.viewer.sample_data:paper_example
    - id: napari-massreg.folding_pair
      title: Open the folding sample
      python_name: napari_massreg.viewer.sample_data:folding_pair
    - id: napari-massreg.calcium_movie
      title: Open the sample movie
      python_name: napari_massreg.viewer.sample_data:calcium_movie
  widgets:
    - command: napari-massreg.register
      display_name: Mass-preserving registration
    - command: napari-massreg.inspect
      display_name: Inspect deformation
  menus:
    napari/layers/register:
      - command: napari-massreg.register
      - command: napari-massreg.inspect
  readers:
    - command: napari-massreg.read
      filename_patterns:
        ["*.massreg", "*.nii", "*.nii.gz", "*.hdr", "*.img", "*.mha", "*.mhd", "*.nrrd", "*.nhdr", "*.dcm",
         "*.dicom", "*.ima", "*.tif", "*.tiff", "*.btf", "*.tf8", "*.zarr", "*.nd2", "*.lif", "*.czi", "*.h5",
         "*.hdf5"]
      accepts_directories: true
  writers:
    # Taking several types also ranks it after napari's own writers for a file name without an extension.
    - command: napari-massreg.write
      display_name: deformation or ITK field
      layer_types: ["image*", "labels*", "points*", "shapes*", "vectors*"]
      filename_extensions: [".massreg", ".nii.gz", ".nii"]
    # It takes fewer types, so it is the one that saves an image layer as NIfTI.
    - command: napari-massreg.write_images
      display_name: image with geometry
      layer_types: ["image*", "labels*"]
      filename_extensions: [".nii.gz", ".nii", ".mha", ".mhd", ".nrrd", ".nhdr", ".ome.tif", ".ome.tiff", ".ome.zarr", ".dcm"]
  sample_data:
    - command: napari-massreg.grey_matter
      key: grey_matter
      display_name: Grey matter (two MRI slices)
    - command: napari-massreg.paper_example
      key: paper_example
      display_name: The paper's Example 1
    - command: napari-massreg.folding_pair
      key: folding_pair
      display_name: Spots that fold (turn off Prevent folds)
    - command: napari-massreg.calcium_movie
      key: calcium_movie
      display_name: Calcium movie (simulated, faint and moving)
